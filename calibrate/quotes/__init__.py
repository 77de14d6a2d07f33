"""From a file to a surface, through `formats`, `layouts`, `values` and `cleaning` in turn."""
