"""`smfg train`, for use in a checkout: python scripts/train.py model=systemic_risk gamma=10"""

import sys

from stackelberg_mfg.runs.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
