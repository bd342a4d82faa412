"""Asks a bare torch module for actions. Nothing here imports torch before the user has."""

import sys
from inspect import ismethod
from typing import Any

from gymnasium.spaces import Discrete, Space

from ace_gym._errors import ModelError


def module_of(policy: Any) -> Any:
    """Return the torch module that a policy is, or is a method of, or else None."""
    torch, owner = sys.modules.get("torch"), policy.__self__ if ismethod(policy) else policy
    return owner if torch is not None and isinstance(owner, torch.nn.Module) else None


class Network:
    """Calls a module with a tensor, without gradients and in evaluation mode, and leaves it as is.

    The module may return actions, a distribution over them, or a score for each discrete action.
    """

    def __init__(self, policy: Any, action_space: Space, deterministic: bool) -> None:
        self._torch, self._module = sys.modules["torch"], module_of(policy)
        self._space, self._deterministic = action_space, deterministic
        self._call = policy if ismethod(policy) else self._way_to_act(policy)

    def __call__(self, observations: Any) -> Any:
        torch, module = self._torch, self._module
        weights = next((w for w in module.parameters() if w.is_floating_point()), torch.zeros(0))
        flags = [(part, part.training) for part in module.modules()]
        module.eval()
        try:
            with torch.no_grad():
                try:
                    answer = self._call(torch.as_tensor(observations).to(weights))
                except (TypeError, AttributeError, RuntimeError) as error:
                    try:  # the module may make its own tensors
                        answer = self._call(observations)
                    except Exception:
                        raise error from None
                return self._actions(answer[0] if isinstance(answer, tuple) else answer)
        finally:
            for part, training in flags:
                part.training = training

    def _way_to_act(self, module: Any) -> Any:
        """Return `forward`, but for the actors of CleanRL's scripts, which act by other methods."""
        if hasattr(module, "get_action") and hasattr(module, "fc_logstd"):  # SAC
            return lambda batch: module.get_action(batch)[2 if self._deterministic else 0]
        if type(module).forward is not self._torch.nn.Module.forward:
            return module
        for name in ("actor_mean", "actor") if self._deterministic else ():  # PPO
            if hasattr(module, name):
                return getattr(module, name)
        if hasattr(module, "get_action_and_value"):
            return module.get_action_and_value
        raise ModelError(
            f"The module {type(module).__name__} has no forward method. Pass the method or the "
            "part of it that takes observations and returns actions."
        )

    def _actions(self, answer: Any) -> Any:
        if isinstance(answer, self._torch.distributions.Distribution):
            answer = answer.mode if self._deterministic else answer.sample()
        if not isinstance(answer, self._torch.Tensor):
            return answer
        space = self._space
        if isinstance(space, Discrete) and answer.shape[1:] == (space.n,):
            answer = answer.argmax(dim=1) + int(space.start)
        return (answer.float() if answer.dtype is self._torch.bfloat16 else answer).cpu().numpy()
