"""Networks run by PyTorch: on CUDA, in half precision, or where they would not export."""

import contextlib
import threading
from typing import Any

import numpy as np
import torch

from deeptest_cli.arrays import Array
from deeptest_cli.errors import UserError, first_line
from deeptest_cli.nets.net import Net

from .onnx_runtime import examples
from .torch_tuning import fold_batch_norm, with_packed_weights

DTYPES = {"fp32": torch.float32, "bf16": torch.bfloat16, "fp16": torch.float16}


def full_precision() -> None:
    """TF32 keeps 10 bits of each factor, which would make fp32 on a GPU a different recipe."""
    torch.backends.cuda.matmul.allow_tf32 = False
    torch.backends.cudnn.allow_tf32 = False
    torch.backends.cudnn.benchmark = False
    torch.backends.cudnn.deterministic = True


class TorchRuntime:
    def __init__(self, net: Net, device: str, precision: str, batch_size: int) -> None:
        full_precision()
        self._name, self._device, self._dtype = net.name, torch.device(device), DTYPES[precision]
        self._on_gpu = self._device.type == "cuda"
        self.batch_size = batch_size if self._on_gpu else 1
        # One batch is on the GPU at a time; the other threads decode meanwhile.
        self._turn: Any = threading.Lock() if self._on_gpu else contextlib.nullcontext()
        module = net.build()
        if net.preprocessing["input"] == "image":
            module = fold_batch_norm(module).to(memory_format=torch.channels_last)
        self._module = module.to(self._device, self._dtype)
        if not self._on_gpu and precision != "fp32" and net.preprocessing["input"] == "image":
            torch.set_num_threads(1)
            self._module = with_packed_weights(self._module, self._tensor(examples(net.preprocessing)[0]))

    def _tensor(self, batch: Array) -> Any:
        tensor = torch.from_numpy(np.require(batch, requirements="W"))
        if self._on_gpu:
            tensor = tensor.pin_memory().to(self._device, non_blocking=True)
        is_image = tensor.ndim == 4 and tensor.shape[1] == 3
        return tensor.to(self._dtype, memory_format=torch.channels_last if is_image else torch.preserve_format)

    def __call__(self, batch: Array) -> Array:
        torch.set_num_threads(1)
        outputs, done = [], 0
        while done < len(batch):
            part = batch[done : done + self.batch_size]
            try:
                with self._turn, torch.inference_mode():
                    outputs.append(self._module(self._tensor(part)).float().cpu().numpy())
                done += len(part)
            except torch.cuda.OutOfMemoryError as error:
                if len(part) == 1:
                    raise UserError(f"{self._name} does not fit in the GPU's memory.", "Use --device cpu.") from error
                self.batch_size = len(part) // 2
                torch.cuda.empty_cache()
            except (RuntimeError, TypeError, ValueError, AttributeError) as error:
                raise UserError(
                    f"{self._name} cannot give features ({first_line(error)}).",
                    "Try --precision fp32 or another --net.",
                ) from error
        return np.concatenate(outputs)
