"""Train an estimator: python scripts/train.py +experiment=clasp [overrides]"""

import sys

from ctr_sbi.cli import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
