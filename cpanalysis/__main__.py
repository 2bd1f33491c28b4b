"""`python -m cpanalysis`."""

from cpanalysis.cli import main

if __name__ == "__main__":
    main()
