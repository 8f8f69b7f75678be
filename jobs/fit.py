"""Run `dcbms fit` as a Spark job: spark-submit jobs/fit.py <the same arguments>"""

import sys

from dcbms.cli import main

if __name__ == "__main__":
    sys.exit(main(["fit", *sys.argv[1:]]))
