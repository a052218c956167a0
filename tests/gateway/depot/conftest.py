from contextlib import ExitStack
from itertools import count

import pytest

from soh_gateway.store.database import open_database
from support.depots import Yard, write_depot


@pytest.fixture
def new_yard(tmp_path):
    numbers = count()
    with ExitStack() as stack:

        def make(*name, **options):
            path = write_depot(tmp_path / str(next(numbers)), *name, **options)
            return Yard(stack.enter_context(open_database(path.with_name("state"))), path)

        yield make


@pytest.fixture
def yard(new_yard):
    bays = {"left": 'protocol = "gbt27930"', "right": 'protocol = "gbt27930"', "fast": 'protocol = "chademo"'}
    return new_yard(bays=bays, vehicles=3)
