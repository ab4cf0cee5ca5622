"""`python -m jaxact` is the `jaxact` command."""

from jaxact.cli.main import run

if __name__ == "__main__":
    run()
