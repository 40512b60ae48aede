"""The two ways to run workers: embedded beside the API, or under Celery. Both call `jobs.runner.run_next`."""
