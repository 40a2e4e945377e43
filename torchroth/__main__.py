"""`python -m torchroth`."""

from torchroth.cli.command import main

if __name__ == "__main__":
    main()
