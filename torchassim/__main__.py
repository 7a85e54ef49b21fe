"""`python -m torchassim`."""

from torchassim.cli import main

if __name__ == "__main__":
    main()
