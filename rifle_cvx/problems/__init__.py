"""Problems as plain data, and the certificates that score any answer to them."""
