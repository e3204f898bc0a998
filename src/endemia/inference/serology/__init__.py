"""The force of infection from a survey of antibodies by age."""
