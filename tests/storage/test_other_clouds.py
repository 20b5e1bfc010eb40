"""What gcsfs and adlfs raise, against a server on loopback that only refuses."""

import json
import subprocess
import sys

import pytest

from tests.storage.helpers import environment_with

# Credentials and endpoints are given outright, so that neither library looks for any.
ASK = """
import json, sys
from daskjl.errors import InputError, RunError
from daskjl.storage import files, retries
from daskjl.storage.faults import fault_of
from daskjl.storage.location import Location
from benchmarks.object_store_server import serving
from pathlib import Path

retries.PAUSES = (0,)
found = {}
with serving(Path(sys.argv[1])) as server:
    endpoint = server.options["endpoint_url"]
    account = f"AccountName=dummy;AccountKey=ZHVtbXk=;BlobEndpoint={endpoint}/dummy"
    stores = {"gs": {"token": "anon", "endpoint_url": endpoint}, "az": {"connection_string": account}}
    for protocol, options in stores.items():
        file = Location.parse(f"{protocol}://bucket/a/b", options)
        for status, code in ((400, "InvalidInput"), (401, "NoAuthenticationInformation"), (403, "AuthorizationFailure"),
                             (404, "BlobNotFound")):
            server.fail = lambda request: (status, {"x-ms-error-code": code})
            for ask in (files.read, files.is_file, files.names, files.write):
                try:
                    outcome = "found" if ask(file) else "absent"
                except (InputError, RunError) as error:
                    outcome = type(error).__name__
                found[f"{protocol} {status} {ask.__name__}"] = outcome

# Both libraries try these again for a long time before they give up.
from azure.core.exceptions import HttpResponseError, ServiceRequestError
from gcsfs.retry import ChecksumError, validate_response

busy = HttpResponseError("busy")
busy.status_code = 503
errors = [busy, ServiceRequestError("no connection"), ChecksumError()]
for status in (408, 429, 500, 502, 503):
    try:
        validate_response(status, b"busy", "bucket/a")
    except Exception as error:
        errors.append(error)
found["passing"] = [fault_of(error).name for error in errors]
print(json.dumps(found))
"""


@pytest.mark.system
def test_their_errors_are_classed_as_those_of_s3(tmp_path):
    # gcsfs would otherwise ask Google what kind of bucket it is.
    environment = environment_with("DASKJL_CLOUD_LIBRARIES", "gcsfs and adlfs")
    environment |= {"GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT": "false", "NO_GCE_CHECK": "true"}
    done = subprocess.run([sys.executable, "-c", ASK, tmp_path / "served"], env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    by_status = {400: "InputError", 401: "DeniedError", 403: "DeniedError", 404: "absent"}
    expected = {
        f"{protocol} {status} {ask}": "RunError" if (status, ask) == (404, "write") else outcome
        for protocol in ("gs", "az")
        for status, outcome in by_status.items()
        for ask in ("read", "is_file", "names", "write")
    }
    assert json.loads(done.stdout) == {**expected, "passing": ["PASSING"] * 8}
