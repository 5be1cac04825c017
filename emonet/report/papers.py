"""How a paper would name emonet's methods and data sets, and whom it should cite for them."""

#: By the short form that the text uses.
PAPERS = {
    "Barachant et al. 2012": "Multiclass Brain-Computer Interface Classification by Riemannian Geometry",
    "Chen et al. 2023": "A Large Finer-grained Affective Computing EEG Dataset",
    "Cho et al. 2014": "Learning Phrase Representations using RNN Encoder-Decoder for Statistical Machine Translation",
    "Ding et al. 2022": "TSception: Capturing Temporal Dynamics and Spatial Asymmetry from EEG for Emotion Recognition",
    "Duan et al. 2013": "Differential Entropy Feature for EEG-based Emotion Classification",
    "Ganin et al. 2016": "Domain-Adversarial Training of Neural Networks",
    "Guo et al. 2017": "On Calibration of Modern Neural Networks",
    "Hajlaoui 2018": "Emotion Recognition and Brain Activity Synchronization across Individuals",
    "Huang 2021": "Decoding Affect from Intracranial Neural Response to Acoustic Stimuli",
    "Katsigiannis and Ramzan 2018": (
        "DREAMER: A Database for Emotion Recognition through EEG and ECG Signals from Wireless Low-cost "
        "Off-the-Shelf Devices"
    ),
    "Koelstra et al. 2012": "DEAP: A Database for Emotion Analysis Using Physiological Signals",
    "Lawhern et al. 2018": "EEGNet: A Compact Convolutional Neural Network for EEG-based Brain-Computer Interfaces",
    "Li, Zhang and He 2016": (
        "Implementation of EEG Emotion Recognition System Based on Hierarchical Convolutional Neural Networks"
    ),
    "Liu et al. 2022": (
        "Comparing Recognition Performance and Robustness of Multimodal Deep Learning Models for Multimodal Emotion "
        "Recognition"
    ),
    "Miranda-Correa et al. 2021": (
        "AMIGOS: A Dataset for Affect, Personality and Mood Research on Individuals and Groups"
    ),
    "Soleymani et al. 2012": "A Multimodal Database for Affect Recognition and Implicit Tagging",
    "Song et al. 2018": "EEG Emotion Recognition Using Dynamical Graph Convolutional Neural Networks",
    "Sun and Saenko 2016": "Deep CORAL: Correlation Alignment for Deep Domain Adaptation",
    "Yadav et al. 2019": (
        "Emotional Valence Tracking and Classification via State-Space Analysis of Facial Electromyography"
    ),
    "Yano and Suyama 2016": (
        "A Novel Fixed Low-Rank Constrained EEG Spatial Filter Estimation with Application to Movie-Induced Emotion "
        "Recognition"
    ),
    "Zheng and Lu 2015": (
        "Investigating Critical Frequency Bands and Channels for EEG-based Emotion Recognition with Deep Neural "
        "Networks"
    ),
    "Zheng et al. 2019": "EmotionMeter: A Multimodal Framework for Recognizing Human Emotions",
}

#: By the name of the class.
MODELS = {
    "CSP": "common spatial patterns",
    "DGCNN": "a dynamical graph convolutional network (Song et al. 2018)",
    "EEGNet": "EEGNet (Lawhern et al. 2018)",
    "GNMF": "group non-negative matrix factorisation (Hajlaoui 2018)",
    "GPFADecoder": "Gaussian-process factor analysis of each class (Huang 2021)",
    "GRU": "a recurrent network of gated units (Cho et al. 2014) over the windows of each trial",
    "HCNN": "a hierarchical convolutional network (Li, Zhang and He 2016)",
    "KNN": "k-nearest neighbours",
    "Logistic": "an L2-regularised linear model",
    "LowRank": "a low-rank linear model (Yano and Suyama 2016)",
    "NMF": "non-negative matrix factorisation (Hajlaoui 2018)",
    "QDA": "quadratic discriminant analysis (Huang 2021)",
    "SAE": "a stacked autoencoder (Li, Zhang and He 2016)",
    "SVM": "a support vector machine",
    "TSception": "TSception (Ding et al. 2022)",
    "Tangent": "a linear model in the tangent space (Barachant et al. 2012)",
    "ValenceTracker": "a state-space model of valence (Yadav et al. 2019)",
}

#: By the name of the class.
FEATURES = {
    "BandPower": "band power",
    "Covariance": "spatial covariance",
    "DifferentialEntropy": "differential entropy (Duan et al. 2013)",
    "HilbertPower": "band power from the Hilbert envelope",
    "MuscleActivity": "muscle activity",
    "Raw": "the signal itself",
    "Spectrum": "the power spectrum",
    "SuppliedFeatures": "the features supplied with the data set",
    "TimeStatistics": "time-domain statistics",
}

ALIGNMENTS = {
    "dann": "domain-adversarial training (Ganin et al. 2016)",
    "coral": "correlation alignment (Sun and Saenko 2016)",
}

#: By the name of the reader.
DATA_SETS = {
    "read_amigos": "AMIGOS (Miranda-Correa et al. 2021)",
    "read_deap": "DEAP (Koelstra et al. 2012)",
    "read_deap_bdf": "DEAP (Koelstra et al. 2012)",
    "read_dreamer": "DREAMER (Katsigiannis and Ramzan 2018)",
    "read_faced": "FACED (Chen et al. 2023)",
    "read_mahnob": "MAHNOB-HCI (Soleymani et al. 2012)",
    "read_seed": "SEED (Zheng and Lu 2015)",
    "read_seed_iv": "SEED-IV (Zheng et al. 2019)",
    "read_seed_v": "SEED-V (Liu et al. 2022)",
}


def cited_in(text: str) -> list[str]:
    """List the papers that a text cites, each with its title."""
    return [f"{short}. {title}." for short, title in PAPERS.items() if f"({short})" in text]
