"""One reader per file format; HTTP bodies and files on disk share them."""
