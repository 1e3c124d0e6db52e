//! Why a request is refused or has failed, in S3's words. The tape API shows only their statuses.

use std::io;

use tapestead_common::Chain;
use tapestead_common::link::LinkError;
use tapestead_common::wire::ProblemCode;

macro_rules! codes {
    ($($status:literal: $($code:ident)+;)+) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub(crate) enum Code { $($($code,)+)+ }

        impl Code {
            pub(crate) fn status(self) -> u16 {
                match self { $($(Self::$code)|+ => $status,)+ }
            }
        }
    };
}

codes! {
    400: AuthorizationHeaderMalformed BadDigest EntityTooLarge EntityTooSmall IncompleteBody
        InvalidArgument InvalidBucketName InvalidDigest InvalidPart InvalidPartOrder InvalidRequest
        InvalidStorageClass InvalidURI KeyTooLongError MalformedXML MetadataTooLarge
        XAmzContentSHA256Mismatch;
    403: AccessDenied InvalidAccessKeyId InvalidObjectState QuotaExceeded RequestTimeTooSkewed
        SignatureDoesNotMatch;
    404: NoSuchBucket NoSuchKey NoSuchUpload NoSuchVersion;
    405: MethodNotAllowed;
    409: BucketAlreadyExists BucketNotEmpty RestoreAlreadyInProgress;
    411: MissingContentLength;
    412: PreconditionFailed;
    416: InvalidRange;
    500: InternalError;
    501: NotImplemented;
    503: ServiceUnavailable;
    507: InsufficientStorage;
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub(crate) struct Error {
    pub code: Code,
    pub message: String,
}

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

impl Code {
    pub(crate) fn because(self, message: impl ToString) -> Error {
        Error { code: self, message: message.to_string() }
    }
}

impl Error {
    /// With `code` for what the archive has refused as `problem`.
    pub(crate) fn reading(problem: ProblemCode, code: Code) -> impl Fn(LinkError) -> Self {
        move |error| if error.code() == Some(problem) { code.because(error) } else { error.into() }
    }
}

impl From<LinkError> for Error {
    fn from(error: LinkError) -> Self {
        let code = match error.code() {
            Some(ProblemCode::Invalid) => Code::InvalidArgument,
            Some(ProblemCode::Unauthorized) => Code::InvalidAccessKeyId,
            Some(ProblemCode::Forbidden) => Code::AccessDenied,
            Some(ProblemCode::NotFound) => Code::NoSuchBucket,
            Some(ProblemCode::Internal) => Code::InternalError,
            _ => Code::ServiceUnavailable,
        };
        code.because(Chain(&error))
    }
}

/// One of ours passes through a `Read` unchanged. Any other is of the gateway's own disk.
impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        error.downcast().unwrap_or_else(|error| {
            let is_full = error.kind() == io::ErrorKind::StorageFull;
            let code = if is_full { Code::InsufficientStorage } else { Code::InternalError };
            code.because(format_args!("the gateway cannot use its state folder: {error}"))
        })
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        Self::other(error)
    }
}
