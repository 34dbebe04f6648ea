"""`python -m trnnm_cli`."""

from trnnm_cli.cli.main import main

if __name__ == "__main__":
    main()
