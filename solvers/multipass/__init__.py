"""Methods that iterate on whole passes over stored rows."""
