"""`python -m moepcli` is the same program as `moepcli`."""

from moepcli.cli import main

if __name__ == "__main__":
    main()
