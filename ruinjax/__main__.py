"""`python -m ruinjax`."""

from ruinjax.cli.main import app

if __name__ == "__main__":
    app(prog_name="ruinjax")
