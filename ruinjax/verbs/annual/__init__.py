"""One year of a book: its losses, and what each cover does for its cost."""
