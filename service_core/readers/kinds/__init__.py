"""One module for each kind of source, named after it, with a `read(source, workspace)` function."""
