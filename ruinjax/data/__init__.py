"""Claims and tables from files, and laws fitted to them."""
