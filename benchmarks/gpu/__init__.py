"""All that the owner of a GPU can check and time for us. `make gpu` runs it."""
