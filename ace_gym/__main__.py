"""`python -m ace_gym` is the `ace-gym` command."""

from ace_gym._cli import main

if __name__ == "__main__":
    main()
