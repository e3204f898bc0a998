"""A page of sliders. Only `serving`, `page`, `controls` and `charts` know of Bokeh."""
