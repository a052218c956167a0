"""No module imports itself by way of others, not even for its annotations."""

from graphlib import TopologicalSorter

import grimp


def test_there_is_no_import_circle():
    graph = grimp.build_graph("soh_gateway", "soh_plugins", "soh_models", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    order = list(TopologicalSorter(imports).static_order())  # a circle raises an error that lists its modules
    assert order.index("soh_gateway.api.charge") < order.index("soh_gateway.api.interfaces")
