"""Run `dcbms update` as a Spark job: spark-submit jobs/update.py <the same arguments>"""

import sys

from dcbms.cli import main

if __name__ == "__main__":
    sys.exit(main(["update", *sys.argv[1:]]))
