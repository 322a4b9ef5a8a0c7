/* ---- Loading a file. Nothing after this part uses the heap. ---- */

static uint32_t crc32_of(const unsigned char *bytes, size_t size)
{
    uint32_t table[256], crc = 0xFFFFFFFFu;
    for (uint32_t i = 0; i < 256; i++) {
        table[i] = i;
        for (int bit = 0; bit < 8; bit++)
            table[i] = (table[i] >> 1) ^ (table[i] & 1 ? 0xEDB88320u : 0);
    }
    for (size_t i = 0; i < size; i++)
        crc = table[(crc ^ bytes[i]) & 0xFF] ^ (crc >> 8);
    return ~crc;
}

/* Reads the file, checks its length and checksum, and points the reader at the words after the
 * header. Returns NULL, or the reason for a failure. */
static const char *read_file(Reader *in, FILE *file)
{
    const uint64_t one = 1;
    uint64_t header[4]; /* the mark, the version, the count of words, and their checksum */
    if (!*(const char *)&one)
        return "this machine is big-endian, which is not supported";
    if (fread(header, 8, 4, file) != 4 || memcmp(header, "BIGEMU\r\n", 8))
        return "it is not a model that `bigemu export` wrote";
    if (header[1] < 1 || header[1] > FORMAT_VERSION)
        return "its format is newer than this bigemu.c: use the one that was exported with it";
    long size = fseek(file, 0, SEEK_END) ? -1 : ftell(file) - (long)sizeof header;
    if (size < 0 || size % 8 || (uint64_t)size / 8 != header[2])
        return "it is cut short, or has been added to: copy it again";
    void *words = allocate(in, (size_t)size, 1);
    if (!words)
        return in->fault;
    if (fseek(file, sizeof header, SEEK_SET) || fread(words, 1, (size_t)size, file) != (size_t)size)
        return "it could not be read to its end";
    if (crc32_of(words, (size_t)size) != header[3])
        return "it has been altered: its checksum does not match";
    in->at = words;
    in->left = (size_t)header[2];
    in->version = (size_t)header[1];
    return NULL;
}

bigemu_model *bigemu_load_quietly(const char *path, char *message, size_t size)
{
    Reader in = {calloc(1, sizeof(bigemu_model)), NULL, 0, 0, NULL, 0, 0, 0};
    FILE *file = path && in.model ? fopen(path, "rb") : NULL;
    if (file) {
        in.fault = read_file(&in, file);
        fclose(file);
    } else {
        in.fault = path ? strerror(errno) : "the path is NULL";
    }
    if (!in.fault)
        read_model(&in);
    if (!in.fault)
        return in.model;
    if (message && size)
        snprintf(message, size, "bigemu cannot load %s: %s", path ? path : "a model", in.fault);
    bigemu_free(in.model);
    return NULL;
}

bigemu_model *bigemu_load(const char *path)
{
    char message[1024];
    bigemu_model *model = bigemu_load_quietly(path, message, sizeof message);
    if (!model)
        fprintf(stderr, "%s\n", message);
    return model;
}

void bigemu_free(bigemu_model *model)
{
    while (model && model->allocations) {
        Allocation *block = model->allocations;
        model->allocations = block->next;
        free(block);
    }
    free(model);
}
