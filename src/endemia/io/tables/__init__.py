"""Reading people's tables, from the bytes up: `grids`, `reading` or `age_tables`, then `table` and `timeline`."""
