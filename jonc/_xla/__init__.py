"""What exists only for the compiler. `JONC_PLAIN=1` turns all of it off."""
