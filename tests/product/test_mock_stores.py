"""No process of the tests can reach a real object store."""

import json
import os
import sys
from urllib.parse import urlsplit

from helpers import run
from mock_stores import CLOUD_PREFIXES, MOCK_STORES

from dcbms.io.storage import ArrowStorage


def test_a_new_process_has_the_mocks_address_and_no_other_keys():
    code = "import json, os; print(json.dumps(dict(os.environ)))"
    inherited = json.loads(run(sys.executable, "-c", code).stdout)
    assert inherited.items() >= MOCK_STORES.items()
    assert {name for name in inherited if name.startswith(CLOUD_PREFIXES)} <= MOCK_STORES.keys()


def test_every_scheme_of_s3_leads_to_loopback():
    assert os.environ["AWS_EC2_METADATA_DISABLED"] == "true"
    for scheme in "s3", "s3a", "s3n":
        assert urlsplit(ArrowStorage().endpoint(f"{scheme}://bucket/t")).hostname == "127.0.0.1"
