"""`python evaluate.py [SETTING=VALUE ...]`, the same as `unfolded-gamp evaluate`. Settings: conf/evaluate.yaml."""

import sys

from unfolded_gamp.cli.main import main

if __name__ == "__main__":
    main(["evaluate", *sys.argv[1:]])
