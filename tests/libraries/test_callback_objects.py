"""`live` makes the callback objects of real libraries work unchanged."""

import pytest

from tests.twice import twice

pytestmark = [pytest.mark.timeout(300), pytest.mark.filterwarnings("ignore")]


@twice([0, 1])
def test_a_lightning_callback_stops_its_trainer(dc):
    import lightning
    import torch

    class Model(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.layer = torch.nn.Linear(4, 1)

        def training_step(self, batch, index):
            self.log("loss", loss := self.layer(batch).pow(2).mean())
            return loss

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.1)

    class Record(lightning.Callback):
        def __init__(self):
            self.seen = []

        def on_train_epoch_end(self, trainer, module):
            assert float(trainer.callback_metrics["loss"]) >= 0
            self.seen.append(trainer.current_epoch)
            trainer.should_stop = len(self.seen) == 2

    @dc.at("A")
    def fit(callback):
        off = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
        trainer = lightning.Trainer(max_epochs=9, callbacks=[callback], **dict.fromkeys(off, False))
        trainer.fit(Model(), torch.utils.data.DataLoader(torch.ones(4, 4)))

    fit(dc.live(record := Record()))
    return record.seen


@twice((3, [1, 2, 3]))
def test_an_xgboost_callback_reads_its_model_and_stops_training(dc):
    import numpy as np
    import xgboost

    class Record(xgboost.callback.TrainingCallback):
        def __init__(self):
            self.seen = []

        def after_iteration(self, model, epoch, evals_log):
            self.seen.append(model.num_boosted_rounds())
            return epoch == 2

    @dc.at("A")
    def boost(callback):
        data = xgboost.DMatrix(np.eye(4), np.arange(4))
        return xgboost.train({"nthread": 1}, data, 9, callbacks=[callback])

    return boost(dc.live(record := Record())).num_boosted_rounds(), record.seen


@twice((3, [1, 2, 3]))
def test_a_transformers_callback_stops_its_trainer(dc):
    import tempfile

    import transformers

    class Record(transformers.TrainerCallback):
        def __init__(self):
            self.seen = []

        def on_step_end(self, args, state, control, model, **others):
            assert model.training and args.max_steps == 9
            self.seen.append(state.global_step)
            control.should_training_stop = state.global_step == 3

    @dc.at("A")
    def fit(callback):
        config = transformers.GPT2Config(vocab_size=8, n_embd=4, n_layer=1, n_head=1)
        data = [{"input_ids": [1, 2, 3], "labels": [1, 2, 3]}] * 8
        with tempfile.TemporaryDirectory() as folder:
            args = transformers.TrainingArguments(
                folder, max_steps=9, report_to=[], save_strategy="no", use_cpu=True
            )
            model = transformers.GPT2LMHeadModel(config)
            trainer = transformers.Trainer(model, args, train_dataset=data, callbacks=[callback])
            for printer in (transformers.PrinterCallback, transformers.ProgressCallback):
                trainer.remove_callback(printer)
            return trainer.train().global_step

    return fit(dc.live(record := Record())), record.seen


@twice((6, {"x"}, 1))
def test_an_optuna_study_hands_its_trials_to_a_pinned_objective(dc):
    import optuna

    @dc.at("A")
    def objective(trial):
        x = trial.suggest_float("x", -1, 1)
        if trial.number == 2:
            raise optuna.TrialPruned
        return x * x

    # Optuna keeps the tracebacks of its optional imports, and with them the call that imports it.
    dc.at("A")(lambda: optuna.__name__)()
    study = optuna.create_study()
    study.optimize(dc.live(objective), n_trials=6)
    pruned = study.get_trials(states=[optuna.trial.TrialState.PRUNED])
    return len(study.trials), set(study.best_params), len(pruned)
