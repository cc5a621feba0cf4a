"""A learner sends its weights to a pool that samples. The reward is computed in this script.

python examples/learner.py                      # on this machine
python examples/learner.py cluster/group.yaml   # the learner and each sampler on a GPU
"""

import sys

import torch

import dcesh_ray as dc

ACTIONS = 4


def device():
    return "cuda" if torch.cuda.is_available() else "cpu"


@dc.at("rollout", rebuild=True, retries=2)
class Policy:
    def __init__(self):
        self.logits = torch.zeros(ACTIONS, device=device())

    def set_weights(self, logits):
        self.logits.copy_(logits)

    def sample(self, count):
        return torch.multinomial(self.logits.softmax(0), count, replacement=True).tolist()


@dc.at("learner")
class Learner:
    def __init__(self):
        self.logits = torch.zeros(ACTIONS, device=device(), requires_grad=True)
        self.optimiser = torch.optim.Adam([self.logits], lr=0.2)

    def learn(self, actions, reward, publish):
        rewards = torch.tensor(reward(actions), device=device())
        self.optimiser.zero_grad()
        (self.logits.log_softmax(0)[actions] * (rewards.mean() - rewards)).mean().backward()
        self.optimiser.step()
        publish(self.logits.detach())


def main(topology=None):
    torch.manual_seed(0)
    with dc.connect(topology or {"loci": {"learner": None, "rollout": {"replicas": 2}}}):
        policy, learner = Policy(), Learner()
        # The weights go straight from the learner, and also to a replica that starts later.
        publish = dc.each(policy.set_weights, keep=True)
        for _ in range(40):
            actions = [action for some in dc.parmap(policy.sample, [16] * 4) for action in some]
            learner.learn(actions, lambda taken: [float(action == 2) for action in taken], publish)
        for replica, taken in dc.each(policy.sample)(100).items():
            print(f"{replica} prefers action {max(taken, key=taken.count)}")


if __name__ == "__main__":
    main(*sys.argv[1:])
