"""The process behind ``PretendGpu``. It answers each call with a ``Counted``, or with ``None`` after a failure."""

import gc
import pickle
import sys
import traceback

import lightning
import pretend_cuda
import torch

from emonet.cli.main import spare_the_collector
from tests.gpu.pretend import Counted

counts = pretend_cuda.counts
plain_fit = lightning.Trainer.fit


def counted_fit(*args, **kwargs):
    before = counts["operators"]
    plain_fit(*args, **kwargs)
    counts["training_operators"] += counts["operators"] - before


def counted_call(function, arguments, free_bytes):
    gc.collect()  # or the last call's tensors would be freed during this one
    n_taken = 0
    if free_bytes is not None:
        n_taken = torch.cuda.mem_get_info()[0] - int(free_bytes)
    taken = torch.empty(n_taken, dtype=torch.uint8, device="cuda")  # never written, so it costs the host nothing
    in_use = torch.cuda.memory_allocated()
    counts.update(peak_bytes=in_use, training_operators=0, host_reads=0)
    before = counts["operators"]
    value = function(*arguments)
    del taken
    return Counted(
        value,
        operators=counts["operators"] - before,
        training_operators=counts["training_operators"],
        host_reads=counts["host_reads"],
        peak_bytes=counts["peak_bytes"] - in_use,
    )


def main():
    answers = sys.stdout.buffer
    sys.stdout = sys.stderr
    lightning.Trainer.fit = counted_fit
    spare_the_collector()
    gc.freeze()  # so that no collection goes through all that has been imported
    while sys.stdin.buffer.peek():
        try:
            answer = pickle.dumps(counted_call(*pickle.load(sys.stdin.buffer)))
        except (Exception, SystemExit):
            traceback.print_exc()
            answer = pickle.dumps(None)
        sys.stderr.flush()
        answers.write(answer)
        answers.flush()


if __name__ == "__main__":
    main()
