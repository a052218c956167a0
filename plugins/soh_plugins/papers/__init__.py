"""The features, runtimes and trackers of published methods. They run only when they are chosen."""
