"""Results for people to read: in a terminal, as JSON and as a page."""
