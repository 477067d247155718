"""Binary arrays and sparse matrices. Every size that a header claims is checked against the file."""
