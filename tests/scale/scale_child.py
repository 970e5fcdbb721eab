"""What the tests run in processes of their own: ``python scale_child.py TASK FOLDER ...``."""

import itertools
import json
import os
import signal
import sys
import threading
import time
from functools import partial
from pathlib import Path

import jax
import numpy as np
import psutil
from scale_tools import backwards, everything, sample, small_model, small_study

import jaxnlme as nlme
from jaxnlme import _devices
from jaxnlme._chunks import Program
from jaxnlme._sampling import checkpoint


def on_four_devices(folder):
    spans, call = [], Program.__call__

    def note(*arguments):
        result = call(*arguments)
        first = jax.tree.leaves(result)[0]
        spans.append(len(first) // len(first.addressable_shards[0].data))
        return result

    Program.__call__ = note
    results = everything(backwards(small_study()), ["auto", "imh"], chunk=8)
    all_spans = list(spans)
    spans.clear()
    with jax.default_device(jax.devices()[2]):
        nlme.predict(small_model(), small_study())
        chosen = [device.id for device in _devices.local()]
    np.savez(folder / "devices.npz", **results, spans=all_spans, alone=spans, chosen=chosen)


def as_one_of_two(folder, port, index):
    # Left alone, the coordinator listens on every interface, and Gloo on the host's own address.
    from jaxlib import _jax

    _jax.make_gloo_tcp_collectives = partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=int(index),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
    exact = _devices.sum_over_processes([2.0**-40, 1.0][int(index)])
    table, model = small_study(), small_model()
    own = table[table["id"] % 2 == int(index)]
    results = everything(own, ["auto"], iterations=(30, 10))
    checkpoint.folder_for(folder / "run").mkdir(parents=True)
    refusals = []
    for mistake in (model, table), (model.with_theta({"a": 1.0 + int(index)}), own):
        try:
            nlme.log_likelihood(*mistake)
        except ValueError as error:
            refusals.append(str(error))
    addresses = [each.laddr.ip for each in psutil.Process().net_connections()]
    np.savez(folder / f"{index}.npz", **results, exact=exact, refusals=refusals, ips=addresses)


def until_stopped(folder, seconds_between_parts):
    """Prints the subjects of each finished chunk, and after all but the first awaits a signal."""
    checkpoint._SOONEST = checkpoint._LATEST = float(seconds_between_parts)
    numbers, add, interrupted = itertools.count(), checkpoint.Checkpoint.add, threading.Event()

    def add_and_wait(self, subjects, *results):
        add(self, subjects, *results)
        os.write(1, f"{json.dumps(subjects.tolist())}\n".encode())
        if next(numbers):
            interrupted.wait(600)
            time.sleep(0.5)

    def interrupt(*_):
        interrupted.set()
        raise KeyboardInterrupt

    checkpoint.Checkpoint.add, _devices.workers = add_and_wait, lambda: 2
    signal.signal(signal.SIGINT, interrupt)
    try:
        sample(kernel="imh", chunk=2, checkpoint=folder)
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    globals()[sys.argv[1]](Path(sys.argv[2]), *sys.argv[3:])
