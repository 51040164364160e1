"""The ``gpasv`` command."""
