import sys

from jaxphase._cli import main

if __name__ == "__main__":
    sys.exit(main())
