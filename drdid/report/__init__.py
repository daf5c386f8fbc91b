"""Tables and plots, made from the frames that results return."""
