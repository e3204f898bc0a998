"""A page of sliders. Importing `serving` does not need Bokeh; starting it does."""
