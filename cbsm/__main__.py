"""The `cbsm` command, and `python -m cbsm`."""

import sys

from cbsm.packages import NameClashError, own_packages


def main() -> None:
    try:
        with own_packages():
            from cbsm import cli

            cli.main()
    except NameClashError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)


if __name__ == "__main__":
    main()
