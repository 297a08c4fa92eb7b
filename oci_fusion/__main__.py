import sys

from oci_fusion.cli.main import main

if __name__ == "__main__":  # Monte Carlo workers import this module too
    sys.exit(main())
