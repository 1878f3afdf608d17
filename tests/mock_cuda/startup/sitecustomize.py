"""Python imports this as it starts, where run.py has put it on the path."""

import os

import mock_cuda

devices, megabytes = os.environ["MOCK_CUDA"].split()
mock_cuda.install()
mock_cuda.reset(int(devices), float(megabytes))
