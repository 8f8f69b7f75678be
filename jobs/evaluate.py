"""Run `dcbms evaluate` as a Spark job: spark-submit jobs/evaluate.py <the same arguments>"""

import sys

from dcbms.cli import main

if __name__ == "__main__":
    sys.exit(main(["evaluate", *sys.argv[1:]]))
