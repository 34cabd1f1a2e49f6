"""Fine-tune a pretrained text encoder with the head, under Hugging Face's Trainer.

It needs `pip install transformers accelerate`, and downloads a model of 90 MB once.
Run it with: python examples/text.py
"""

import random
import tempfile

import torch
import transformers as hf

import torchsurv_expectile as tse

NAME = "sentence-transformers/all-MiniLM-L6-v2"
hf.set_seed(0)

# Invented notes, each with its effect on log time.
STAGES = {"small local tumour": 1.0, "lymph nodes involved": 0.0, "distant metastases": -1.2}
STATES = {"fully active": 0.6, "tires easily": 0.0, "mostly in bed": -0.8}


def patient() -> dict:
    stage, state = random.choice(list(STAGES)), random.choice(list(STATES))
    true = 600 * random.lognormvariate(STAGES[stage] + STATES[state], 0.5)
    left = random.uniform(200, 3_000)
    note = f"{random.choice(['Man', 'Woman'])}, {state}. Scan: {stage}."
    return {**tokenizer(note), "event": true <= left, "time": min(true, left)}


class SurvivalBert(hf.BertPreTrainedModel):
    def __init__(self, config: hf.BertConfig) -> None:
        super().__init__(config)
        self.bert = hf.BertModel(config, add_pooling_layer=False)
        self.head = tse.CensoredExpectileHead(config.hidden_size)
        self.post_init()

    def forward(self, input_ids, attention_mask, event=None, time=None) -> dict:
        tokens = self.bert(input_ids, attention_mask).last_hidden_state
        pooled = (tokens * attention_mask[..., None]).sum(1) / attention_mask.sum(1, keepdim=True)
        out = self.head(pooled)
        return {"out": out} if time is None else {"loss": out.loss(event, time), "out": out}


tokenizer = hf.AutoTokenizer.from_pretrained(NAME)
training, test = [patient() for _ in range(320)], [patient() for _ in range(200)]

model = SurvivalBert.from_pretrained(NAME)
model.head.start_from([row["event"] for row in training], [row["time"] for row in training])

with tempfile.TemporaryDirectory() as folder:
    arguments = hf.TrainingArguments(
        folder,
        num_train_epochs=2,
        per_device_train_batch_size=16,
        per_device_eval_batch_size=64,
        label_names=["event", "time"],
        save_strategy="no",
        report_to="none",
        disable_tqdm=True,
    )
    # The head starts from zero, so it needs larger steps than the pretrained layers.
    groups = [{"params": model.bert.parameters()}, {"params": model.head.parameters(), "lr": 1e-2}]
    optimizer = torch.optim.AdamW(groups, lr=3e-5)
    trainer = hf.Trainer(
        model,
        arguments,
        train_dataset=training,
        processing_class=tokenizer,
        optimizers=(optimizer, None),
    )
    trainer.train()
    out, (event, time), _ = trainer.predict(test)
    print(f"Held-out C = {tse.metrics.concordance_index(out.log_time, event, time):.3f}")

    trainer.save_model(folder)
    reloaded = SurvivalBert.from_pretrained(folder)

notes = [
    "Man, fully active. Scan: small local tumour.",
    "Man, mostly in bed. Scan: distant metastases.",
]
batch = tokenizer(notes, padding=True, return_tensors="pt")
with torch.no_grad():
    curves = reloaded(batch.input_ids, batch.attention_mask)["out"].survival([365, 730])
for note, (one, two) in zip(notes, curves.tolist(), strict=True):
    print(f"{note} Alive at one year: {one:.0%}; at two: {two:.0%}")
