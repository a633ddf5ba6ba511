"""`python train.py [SETTING=VALUE ...]`, the same as `unfolded-gamp train`. Settings: conf/train.yaml."""

import sys

from unfolded_gamp.cli.main import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
