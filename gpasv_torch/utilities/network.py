"""The worth of training data to a PyTorch model."""

from __future__ import annotations

import copy
import hashlib
import random
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import TensorDataset, default_collate

from gpasv_torch._checks import count_argument
from gpasv_torch.utilities import stacked
from gpasv_torch.utilities.protocol import OneAtATime, as_coalitions, describe, members
from gpasv_torch.utilities.rows import RowOwners

_STACK = 128
# Stacking wins while a step is mostly overhead; past this many parameters times rows it is not.
_STACKED_WORK = 5_000_000
_VALID_ROWS = 256


@contextmanager
def _own_randomness(device: torch.device) -> Iterator[Callable[[int], None]]:
    """Gives a function that seeds torch, NumPy and Python, and puts all three back afterwards."""

    def seed_all(seed: int) -> None:
        torch.default_generator.manual_seed(seed)
        if device.type != "cpu":
            state = torch.Generator(device).manual_seed(seed).get_state()
            getattr(torch, device.type).set_rng_state(state, device)
        np.random.seed(seed % 2**32)  # noqa: NPY002 - a Dataset's transforms may use it
        random.seed(seed)

    states = np.random.get_state(), random.getstate()  # noqa: NPY002
    others = {} if device.type == "cpu" else {"device_type": device.type}
    try:
        with torch.random.fork_rng([device] if others else [], **others), torch.enable_grad():
            yield seed_all
    finally:
        np.random.set_state(states[0])  # noqa: NPY002
        random.setstate(states[1])


def _as_dataset(name: str, data: Any) -> Any:
    if (
        isinstance(data, (tuple, list))
        and len(data) == 2
        and all(hasattr(x, "shape") for x in data)
    ):
        if len(data[0]) != len(data[1]):
            raise ValueError(f"{name} has {len(data[0])} inputs but {len(data[1])} targets")
        data = TensorDataset(
            *(x.detach() if isinstance(x, Tensor) else torch.tensor(np.asarray(x)) for x in data)
        )
    if not hasattr(data, "__len__") or not len(data):
        raise ValueError(
            f"{name} must be (inputs, targets), or a Dataset with a length, and not empty"
        )
    return data


def _default_metric(outputs: Tensor, targets: Tensor) -> Tensor:
    if outputs.numel() > targets.numel():
        return (outputs.argmax(1) == targets).double().mean()
    return -(outputs.double() - targets.view(outputs.shape)).square().mean()


class TorchUtility(OneAtATime):
    """The validation score of a network trained on a coalition's rows.

    Training is seeded by the members' names, so a coalition always has the same score. The model,
    the data and the global random state are never changed. A coalition with fewer than
    ``min_rows`` rows scores as the empty one; one with a single class trains like any other. Any
    failure is raised, and so is an output that is not finite.

    :param model_factory: makes an untrained ``nn.Module``.
    :param train: ``(inputs, targets)``, or a Dataset of such pairs; likewise ``valid``.
    :param loss: ``loss(outputs, targets)``.
    :param metric: ``metric(outputs, targets)`` on all of ``valid``, larger for better. By default
        accuracy when there is an output a class, or else minus the mean squared error.
    :param groups: the player of each training row. By default every row is a player.
    :param optimizer: from parameters to an optimizer; by default Adam with rate 0.01.
    :param batch_rows: the most rows in a step; by default all of them.
    :param empty_score: by default, the score of an untrained model.
    :param min_rows: by default 1, or 2 with batch normalisation.
    :param vectorize: train 128 models at once. By default, whenever that gives the loop's result
        and the model is small; ``utility.vectorized`` tells.
    """

    def __init__(
        self,
        model_factory: Callable[[], nn.Module],
        train: Any,
        valid: Any,
        loss: Callable[..., Tensor] = nn.functional.cross_entropy,
        metric: Callable[..., Any] | None = None,
        *,
        groups: Iterable[Hashable] | None = None,
        optimizer: Callable[..., Any] | None = None,
        epochs: int = 50,
        batch_rows: int | None = None,
        empty_score: float | None = None,
        min_rows: int | None = None,
        seed: int = 0,
        device: str | torch.device = "cpu",
        vectorize: bool | None = None,
    ) -> None:
        if isinstance(model_factory, nn.Module):
            raise TypeError(
                "model_factory must make a model; to start from this one, pass lambda: model"
            )
        self._factory, self._loss, self._metric = model_factory, loss, metric or _default_metric
        self._train, self._valid = _as_dataset("train", train), _as_dataset("valid", valid)
        self._owners, self._seed = RowOwners(groups, len(self._train)), seed
        self.players, self._device = self._owners.players, torch.device(device)
        self._optimizer = optimizer or partial(torch.optim.Adam, lr=0.01)
        self._epochs = count_argument("epochs", epochs)
        self._batch_rows = None if batch_rows is None else count_argument("batch_rows", batch_rows)
        nobody = np.zeros(len(self.players), dtype=bool)
        with _own_randomness(self._device) as seed_all:
            model = self._new_model(nobody, seed_all)
            self._dtype = next(model.parameters(), torch.zeros(())).dtype
            normalises = any(
                isinstance(m, nn.modules.batchnorm._BatchNorm) for m in model.modules()
            )
            self._min_rows = count_argument(
                "min_rows", 1 + normalises if min_rows is None else min_rows
            )
            self._empty_score = self._validate(model) if empty_score is None else empty_score
            self.vectorized = self._can_stack(model, vectorize)
        self.batch_size = _STACK if self.vectorized else None

    @property
    def scores_singly(self) -> bool:
        return not self.vectorized

    @property
    def fingerprint(self) -> Any:
        data = self._train, self._valid, self._owners.names, self._owners.rows
        training = self._loss, self._optimizer, self._epochs, self._batch_rows, self._seed
        given_empty = float(f"{self._empty_score:.5g}")  # Its last digits vary with the hardware.
        return self._factory, data, training, self._metric, self._min_rows, given_empty

    def _can_stack(self, model: nn.Module, wanted: bool | None) -> bool:
        work = sum(tensor.numel() for tensor in model.parameters()) * len(self._train)
        if wanted is False or (wanted is None and work > _STACKED_WORK):
            return False
        if self._batch_rows or not all(
            isinstance(d, TensorDataset) for d in (self._train, self._valid)
        ):
            reason: str | None = "it needs tensors, and no batch_rows"
        else:
            X, y = self._batch(self._train, self._owners.rows)
            reason = stacked.obstacle(model, X, y, self._loss, self._optimizer(model.parameters()))
        if wanted and reason:
            raise ValueError(f"vectorize=True is not possible: {reason}")
        return reason is None

    def _new_model(self, coalition: np.ndarray, seed_all: Callable[[int], None]) -> nn.Module:
        names = sorted(map(repr, members(coalition, self.players)))
        seed_all(int.from_bytes(hashlib.sha256(repr((self._seed, names)).encode()).digest()[:7]))
        # A factory may hand out one model, or share layers between the models that it makes.
        return copy.deepcopy(self._factory()).to(self._device)

    def _batch(self, data: Any, rows: np.ndarray) -> tuple[Tensor, Tensor]:
        is_tensors = type(data) is TensorDataset
        pair = (
            data[torch.from_numpy(rows)]
            if is_tensors
            else default_collate([data[row] for row in rows.tolist()])
        )
        inputs, targets = (
            x.to(self._device, self._dtype if x.is_floating_point() else x.dtype) for x in pair
        )
        return inputs, targets

    def _judge(self, outputs: Tensor, targets: Tensor) -> float:
        if not outputs.isfinite().all():
            raise FloatingPointError(
                "the trained model's outputs are not finite; training diverged"
            )
        return float(self._metric(outputs, targets))

    def _validate(self, model: nn.Module) -> float:
        rows = np.arange(len(self._valid))
        with torch.no_grad():
            batches = (
                self._batch(self._valid, part)
                for part in np.array_split(rows, -(-len(rows) // _VALID_ROWS))
            )
            outputs, targets = zip(*((model.eval()(X), y) for X, y in batches), strict=True)
            return self._judge(torch.cat(outputs), torch.cat(targets))

    def _score(self, coalition: np.ndarray) -> float:
        rows = self._owners.rows_of(coalition)
        if len(rows) < self._min_rows:
            return self._empty_score
        # Even batches, so that none is a single row.
        steps = max(
            1, min(-(-len(rows) // (self._batch_rows or len(rows))), len(rows) // self._min_rows)
        )
        with _own_randomness(self._device) as seed_all:
            model = self._new_model(coalition, seed_all).train()
            stepper = self._optimizer(model.parameters())
            for _ in range(self._epochs):
                for part in (
                    np.array_split(rows[torch.randperm(len(rows)).numpy()], steps)
                    if steps > 1
                    else [rows]
                ):
                    stepper.step(partial(self._backward, model, *self._batch(self._train, part)))
            return self._validate(model)

    def _backward(self, model: nn.Module, X: Tensor, y: Tensor) -> Tensor:
        model.zero_grad()
        loss = self._loss(model(X), y)
        loss.backward()
        return loss

    def __call__(self, coalitions: Tensor) -> Tensor:
        if not self.vectorized:
            return super().__call__(coalitions)
        present = as_coalitions(coalitions, len(self.players))
        worth = torch.full([len(present)], float(self._empty_score), dtype=torch.float64)
        trainable = np.flatnonzero(present[:, self._owners.owners].sum(1) >= self._min_rows)
        train = self._batch(self._train, self._owners.rows)
        inputs, targets = self._batch(self._valid, np.arange(len(self._valid)))
        for start in range(0, len(trainable), _STACK):
            chosen = trainable[start : start + _STACK]
            with _own_randomness(self._device) as seed_all:
                models = [self._new_model(present[index], seed_all) for index in chosen]
                # Always a full stack, so that rounding does not depend on a coalition's company.
                padded = np.resize(np.arange(len(chosen)), _STACK)
                used = torch.from_numpy(present[chosen[padded]][:, self._owners.owners]).to(
                    self._device
                )
                training = self._loss, self._optimizer, self._epochs
                shares = used.double() / used.sum(1, keepdim=True)
                outputs = stacked.train_stacked(
                    [models[k] for k in padded], shares, train, inputs, *training
                )
            for index, own in zip(chosen, outputs, strict=False):
                try:
                    worth[index] = self._judge(own, targets)
                except Exception as error:
                    error.add_note(f"while scoring {describe(present[index], self.players)}")
                    raise
        return worth
