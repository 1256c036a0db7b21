"""The names that `nets` lists and the shells complete."""

DEFAULT_NETS = {"image": "dinov2-small", "audio": "whisper-tiny", "volume": "dinov2-small"}
NETS = (
    ("dinov2-small", "images, volumes", "class token of facebook/dinov2-small (384); the default"),
    ("resnet152", "images, volumes", "the paper's network and weights, IMAGENET1K_V1 (2048)"),
    ("resnet50", "images, volumes", "or any other torchvision classifier: its last hidden layer"),
    ("whisper-tiny", "audio", "time mean of the encoder of openai/whisper-tiny (384); the default"),
    ("timm:NAME", "images, volumes", "pooled output of a timm model, or of a local model folder"),
    ("hf:NAME", "all", "pooled output of a Hugging Face model, or of a local model folder"),
    ("raw", "all", "no network: 48×48 grey pixels, a window's samples, or a 24³ voxel grid"),
    ("FILE", "its own", "a model from 'deeptest train'"),
)
COMPLETIONS = (
    *("dinov2-small", "whisper-tiny", "raw", "timm:", "hf:"),
    *("resnet18", "resnet34", "resnet50", "resnet101", "resnet152", "vgg16", "densenet121", "inception_v3"),
    *("convnext_tiny", "efficientnet_b0", "mobilenet_v3_large", "swin_t", "vit_b_16"),
)
ARCHITECTURES = {"m5": "audio", "cnn6": "image", "cae3d": "volume", "mlp": "features"}
