"""`python -m epitracr`."""

from epitracr.cli import main

if __name__ == "__main__":
    main()
