"""Run `dcbms predict` as a Spark job: spark-submit jobs/predict.py <the same arguments>"""

import sys

from dcbms.cli import main

if __name__ == "__main__":
    sys.exit(main(["predict", *sys.argv[1:]]))
