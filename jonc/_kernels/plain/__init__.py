"""Programs as functions in standard C, for `export_c`."""
