"""How a model writes, one token after another. Its next token is the likeliest, or is drawn in proportion to

exp(logit / temperature)

after the rules of its generation config have been applied.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from cbp_compress.data.preprocessing import Floats
from cbp_compress.errors import InputError

Tokens = list[int]
Step = Callable[[NDArray[np.int64]], Floats]  # from each row's new tokens to the logits of its next one

LANGUAGE = -1  # in a prompt, where the model is to name the language that it hears
_LONGEST_LOOP, _FEWEST_TURNS, _SHORTEST_RUN = 24, 3, 16  # in tokens: people do not repeat themselves so


@dataclass(frozen=True)
class GenerationForm:
    """What a file says of how its model writes."""

    most_tokens: int  # with the prompt
    ends: Sequence[int] = ()
    start: Sequence[int] = ()  # a decoder's prompt. A model without an encoder has none.
    banned: Sequence[int] = ()
    banned_first: Sequence[int] = ()
    repetition_penalty: float = 1.0
    unique_run: int = 0  # no run of so many tokens comes twice
    languages: dict[str, int] = field(default_factory=dict)
    first_timestamp: int = 0
    chat: Sequence[str] = ()  # what stands before and after a user's message

    def __post_init__(self) -> None:
        tokens = [*self.ends, *self.start, *self.banned, *self.banned_first, *self.languages.values()]
        are_whole = all(isinstance(x, int) for x in (*tokens, self.most_tokens, self.unique_run, self.first_timestamp))
        if not (are_whole and self.repetition_penalty > 0 and [*map(type, self.chat)] in ([], [str, str])):
            raise InputError("The model's settings for generation are not valid. Check its generation_config.json.")
        for name in ("ends", "start", "banned", "banned_first", "chat"):  # JSON gives lists
            object.__setattr__(self, name, tuple(getattr(self, name)))

    def _scores(self, logits: Floats, tokens: Tokens, is_first: bool) -> Floats:
        scores, run = logits.copy(), self.unique_run - 1
        scores[tokens] *= self.repetition_penalty ** -np.sign(scores[tokens])
        places = range(run, len(tokens)) if self.unique_run else ()
        again = [tokens[n] for n in places if tokens[n - run : n] == tokens[len(tokens) - run :]]
        scores[[*self.banned, *again, *(self.banned_first if is_first else ())]] = -np.inf
        return scores

    def write(
        self, step: Step, prompts: Sequence[Tokens], length: int, temperature: float = 0.0, stops: bool = True
    ) -> list[Tokens]:
        """Each prompt with what follows it, up to `length` tokens in all. If it `stops`, a row ends with its first end
        token. Prompts may differ in length: a longer one is read while the others are already being written."""
        rng, languages = np.random.default_rng([x for prompt in prompts for x in prompt if x > 0]), self.languages
        known = min(prompt.index(LANGUAGE) if LANGUAGE in prompt else len(prompt) for prompt in prompts)
        rows, ended = [list(prompt[:known]) for prompt in prompts], set[int]()
        new = np.array(rows, np.int64)
        for place in range(known, min(length, self.most_tokens)):
            for number, (logits, prompt, row) in enumerate(zip(step(new), prompts, rows, strict=True)):
                if number in ended:
                    continue
                if place >= len(prompt):
                    noise = temperature and temperature * rng.gumbel(size=len(logits))
                    row.append(int((self._scores(logits, row, place == len(prompt)) + noise).argmax()))
                    ended |= {number} if stops and row[-1] in self.ends else set()
                elif prompt[place] == LANGUAGE:
                    row.append(max(languages.values(), key=logits.__getitem__))
                else:
                    row.append(prompt[place])
            if len(ended) == len(rows):
                break
            new = np.array([row[-1:] for row in rows], np.int64)
        return rows


class Writer(Protocol):
    """A model that generates. `given` are the inputs of its encoder, if it has one."""

    def __call__(self, *inputs: NDArray[Any]) -> list[Floats]:
        """The logits after each token, for the encoder's inputs and then the tokens."""

    def write(
        self,
        given: Sequence[NDArray[Any]],
        prompts: Sequence[Tokens],
        length: int,
        temperature: float = 0.0,
        stops: bool = True,
    ) -> list[Tokens]: ...


def loop_in(tokens: Sequence[int]) -> int | None:
    """Where the first turn ends, if the tokens repeat themselves up to their end."""
    x = np.array(tokens)
    for period in range(1, min(_LONGEST_LOOP, len(x) // _FEWEST_TURNS) + 1):
        start = int(np.flatnonzero(x[period:] != x[:-period]).max(initial=-1)) + 1
        if len(x) - start >= max(_FEWEST_TURNS * period, _SHORTEST_RUN):
            return start + period
    return None
