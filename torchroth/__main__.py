"""`python -m torchroth`."""

from torchroth.cli import main

if __name__ == "__main__":
    main()
