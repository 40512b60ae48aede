"""`python -m radial_opf` is the `radial-opf` command."""

from radial_opf.cli import main

if __name__ == "__main__":
    main()
