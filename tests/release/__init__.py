"""What release 0.1.0 (commit 81866dc) promised. Do not edit these tests to make a change pass.

They use only public names, and ask that the old is still there: additions break none of them.
`record.py` wrote `expected.json` from that release.
"""

import functools
import json
from pathlib import Path

EXPECTED_FILE = Path(__file__).with_name("expected.json")
STORED = Path(__file__).parents[1] / "stored" / "v1"


@functools.cache
def expected(section):
    return json.loads(EXPECTED_FILE.read_text(encoding="utf-8"))[section]
