"""Running a study: the result store, the runner, and its report."""
