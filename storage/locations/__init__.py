"""Where bytes live: disk, HTTP, S3 and zip files, each held to one version."""
